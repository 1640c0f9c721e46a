// A periodic unit square round a disc. `radius` is set beforehand.
SetFactory("OpenCASCADE");
Rectangle(1) = {-0.5, -0.5, 0, 1, 1};
Circle(5) = {0, 0, 0, radius};
Delete { Surface{1}; }
Curve Loop(10) = {1:4}; Curve Loop(11) = {5}; Plane Surface(2) = {10, 11};
Periodic Curve{2} = {4} Translate {1, 0, 0};
Periodic Curve{3} = {1} Translate {0, 1, 0};
Physical Curve("low0") = {4}; Physical Curve("high0") = {2};
Physical Curve("low1") = {1}; Physical Curve("high1") = {3};
Physical Curve("obstacle") = {5};
Mesh.MeshSizeMax = 0.05;
Mesh.MeshSizeFromCurvature = 40;
