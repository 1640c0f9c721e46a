// A pipe of diameter 1, with a thinner branch at 50°.
SetFactory("OpenCASCADE");
Cylinder(1) = {-3, 0, 0, 9, 0, 0, 0.5};
Cylinder(2) = {0, 0, 0, 3.2, 3.8, 0, 0.35};
BooleanUnion(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
e = 1e-3;
inlet() = Surface In BoundingBox{-4, -1, -1, -3 + e, 1, 1};
outlets() = {Surface In BoundingBox{6 - e, -1, -1, 7, 1, 1}, Surface In BoundingBox{2, 3, -1, 4, 5, 1}};
wall() = Surface{:};
wall() -= {inlet(), outlets()};
Physical Surface("inlet") = inlet();
Physical Surface("outlets") = outlets();
Physical Surface("wall") = wall();
Physical Volume("fluid") = {3};
Mesh.MeshSizeMax = 0.14;
