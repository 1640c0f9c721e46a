// A pipe of 10 mm bore: 30 mm along x, a quarter turn of radius 20 mm, then 60 mm along y. Metres.
SetFactory("OpenCASCADE");
r = 0.005;
Cylinder(1) = {-0.03, 0, 0, 0.03, 0, 0, r};
Torus(2) = {0, 0.02, 0, 0.02, r, Pi / 2};
Rotate {{0, 0, 1}, {0, 0.02, 0}, -Pi / 2} { Volume{2}; }
Cylinder(3) = {0.02, 0.02, 0, 0, 0.06, 0, r};
BooleanUnion(4) = { Volume{1}; Delete; }{ Volume{2, 3}; Delete; };

e = 1e-5;
inlet() = Surface In BoundingBox{-1, -1, -1, -0.03 + e, 1, 1};
outlet() = Surface In BoundingBox{-1, 0.08 - e, -1, 1, 1, 1};
wall() = Surface{:};
wall() -= {inlet(), outlet()};
Physical Surface("inlet", 1) = inlet();
Physical Surface("outlet", 2) = outlet();
Physical Surface("wall", 3) = wall();
Physical Volume("water", 4) = {4};
Mesh.MeshSizeMax = 0.002;
