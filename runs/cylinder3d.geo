// Benchmark 3D-1Z of Schäfer and Turek (1996): a cylinder across a square duct. Metres.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2.5, 0.41, 0.41};
Cylinder(2) = {0.5, 0.2, 0, 0, 0, 0.41, 0.05};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 1e-4;
inlet() = Surface In BoundingBox{-e, -e, -e, e, 1, 1};
outlet() = Surface In BoundingBox{2.5 - e, -e, -e, 3, 1, 1};
cylinder() = Surface In BoundingBox{0.4, 0.1, -e, 0.6, 0.3, 1};
walls() = Surface{:};
walls() -= {inlet(), outlet(), cylinder()};
Physical Surface("inlet", 1) = inlet();
Physical Surface("outlet", 2) = outlet();
Physical Surface("walls", 3) = walls();
Physical Surface("cylinder", 4) = cylinder();
Physical Volume("fluid", 5) = {3};

// Cells grow with the distance from the cylinder.
Field[1] = MathEval;
Field[1].F = "Min(0.1, 0.02 + 0.2 * (Sqrt((x - 0.5)^2 + (y - 0.2)^2) - 0.05))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
