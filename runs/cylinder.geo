// Benchmark 2D-1 of Schäfer and Turek (1996): a cylinder slightly off the axis of a channel. Metres.
//   gmsh -2 -order 2 cylinder.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2.2, 0.41};
Disk(2) = {0.2, 0.2, 0, 0.05};
Rotate {{0, 0, 1}, {0.2, 0.2, 0}, Pi} { Surface{2}; }
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

e = 1e-4;
cylinder() = Curve In BoundingBox{0.1, 0.1, -e, 0.3, 0.3, e};
Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -e, -e, e, 1, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{2.2 - e, -e, -e, 3, 1, e};
Physical Curve("walls", 3) = {Curve In BoundingBox{-e, -e, -e, 3, e, e}, Curve In BoundingBox{-e, 0.41 - e, -e, 3, 1, e}};
Physical Curve("cylinder", 4) = cylinder();
Physical Surface("fluid", 5) = {3};

// Cells grow with the distance from the cylinder.
Field[1] = MathEval;
Field[1].F = "Min(0.05, 0.005 + 0.1 * (Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
