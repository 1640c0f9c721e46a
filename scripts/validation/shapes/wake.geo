// A cylinder of diameter 1 in the domain of Fabre et al. (2018).
SetFactory("OpenCASCADE");
Rectangle(1) = {-40, -40, 0, 120, 80};
Circle(5) = {0, 0, 0, 0.5};
Delete { Surface{1}; }
Curve Loop(10) = {1:4}; Curve Loop(11) = {5}; Plane Surface(2) = {10, 11};
Physical Curve("inlet") = {4}; Physical Curve("far") = {1:3}; Physical Curve("cylinder") = {5};
Field[1] = MathEval;
Field[1].F = "Min(0.07 + 0.2*(Sqrt(x^2 + y^2) - 0.5), 0.18 + 0.02*Abs(x) + 0.3*Max(0, Abs(y) - 1.2 - 0.05*x) + Max(0, 1 - x))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
