// The cavity under a channel of Sipp and Lebedev (2007).
x() = {-1.2, -0.4, 0, 0, 1, 1, 1.75, 2.5, 2.5, -1.2};
y() = {0, 0, 0, -1, -1, 0, 0, 0, 0.5, 0.5};
For i In {1:10}
  Point(i) = {x(i - 1), y(i - 1), 0};
EndFor
For i In {1:10}
  Line(i) = {i, i % 10 + 1};
EndFor
Curve Loop(1) = {1:10}; Plane Surface(1) = {1};
Physical Curve("inlet") = {10}; Physical Curve("outlet") = {8};
Physical Curve("wall") = {2:6}; Physical Curve("slip") = {1, 7, 9};
// Fine along the shear layer, and finer at its three singular points.
Field[1] = MathEval;
Field[1].F = "Min(0.035, 0.0045 + 0.12*Abs(y) + 0.06*Max(0, Abs(x - 0.35) - 0.75))";
Field[2] = Distance; Field[2].PointsList = {2, 3, 6};
Field[3] = MathEval; Field[3].F = "0.001 + 0.2*F2";
Field[4] = Min; Field[4].FieldsList = {1, 3};
Background Field = 4;
Mesh.MeshSizeExtendFromBoundary = 0;
