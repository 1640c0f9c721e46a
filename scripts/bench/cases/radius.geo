// The channel of runs/cylinder.geo, with a cylinder of any radius.
SetFactory("OpenCASCADE");
radius = 0.05;
Rectangle(1) = {0, 0, 0, 2.2, 0.41};
Disk(2) = {0.2, 0.2, 0, radius};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

e = 1e-4;
Physical Curve("inlet") = Curve In BoundingBox{-e, -e, -e, e, 1, e};
Physical Curve("outlet") = Curve In BoundingBox{2.2 - e, -e, -e, 3, 1, e};
Physical Curve("walls") = {Curve In BoundingBox{-e, -e, -e, 3, e, e}, Curve In BoundingBox{-e, 0.41 - e, -e, 3, 1, e}};
Physical Curve("cylinder") = Curve In BoundingBox{0.1, 0.1, -e, 0.3, 0.3, e};
Physical Surface("fluid") = {3};

Field[1] = MathEval;
Field[1].F = "0.3 * Min(0.05, 0.005 + 0.1 * (Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
