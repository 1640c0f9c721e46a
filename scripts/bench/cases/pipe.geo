// A pipe of radius 1 and length 10. With `has_layers`, three layers of prisms lie under its surface.
DefineConstant[has_layers = 0];
Point(1) = {0, 0, 0}; Point(2) = {10, 0, 0};
For k In {0:3}
  Point(10 + k) = {0, Cos(k*Pi/2), Sin(k*Pi/2)}; Point(20 + k) = {10, Cos(k*Pi/2), Sin(k*Pi/2)};
EndFor
For k In {0:3}
  Circle(10 + k) = {10 + k, 1, 10 + (k + 1) % 4}; Circle(20 + k) = {20 + k, 2, 20 + (k + 1) % 4};
  Line(30 + k) = {10 + k, 20 + k};
EndFor
For k In {0:3}
  Curve Loop(k + 1) = {30 + k, 20 + k, -(30 + (k + 1) % 4), -(10 + k)}; Surface(k + 1) = {k + 1};
EndFor
Curve Loop(5) = {10:13}; Plane Surface(5) = {5};
Curve Loop(6) = {-23:-20}; Plane Surface(6) = {6};
inner() = {1:6};
If (has_layers)
  made() = Extrude { Surface{1:6}; Layers{{1, 1, 1}, {0.015, 0.04, 0.08}}; Recombine; };
  inner() = made({0:30:6});
EndIf
Surface Loop(100) = inner(); Volume(100) = {100};
Physical Surface("wall") = {1:4}; Physical Surface("inlet") = {5}; Physical Surface("outlet") = {6};
Physical Volume("fluid") = Volume{:};
MeshSize{:} = 0.22;
