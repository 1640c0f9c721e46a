// A header with four branches, in mm. Each branch's diameter is a constant that a case can set.
SetFactory("OpenCASCADE");
d1 = 2.0;
d2 = 2.0;
d3 = 2.0;
d4 = 2.0;
diameters[] = {d1, d2, d3, d4};

Cylinder(1) = {0, 0, 0, 30, 0, 0, 1.75};
For i In {0:3}
  Cylinder(2 + i) = {6 + 7*i, 0, 0, 0, 8, 0, diameters[i]/2};
EndFor
BooleanUnion(6) = {Volume{1}; Delete;}{Volume{2:5}; Delete;};

e = 0.01;
inlet[] = Surface In BoundingBox{-e, -2, -2, e, 2, 2};
outlets[] = {};
For i In {0:3}
  end[] = Surface In BoundingBox{3 + 7*i, 8 - e, -2, 9 + 7*i, 8 + e, 2};
  outlets[] += end[];
  Physical Surface(Sprintf("out%g", i + 1)) = {end[]};
EndFor
walls[] = Surface{:};
walls[] -= {inlet[], outlets[]};
Physical Surface("inlet") = {inlet[]};
Physical Surface("wall") = {walls[]};
Physical Volume("fluid") = {6};

// The sharp edges where the branches begin decide the flows, so the cells are small there.
Field[1] = Distance;
Field[1].CurvesList = {Curve In BoundingBox{1, 0.5, -2, 29, 2, 2}};
Field[1].Sampling = 100;
Field[2] = MathEval;
Field[2].F = "Min(0.55, 0.14 + 0.45*F1)";
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
