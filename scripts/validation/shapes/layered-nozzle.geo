// The FDA's nozzle, as in runs/nozzle.geo, with two layers of prisms under its whole surface. Millimetres.
// It is squeezed along its axis, and boundaries.py stretches its mesh back, so that the cells are long.
x() = {-45, -31.3425, -20, 0, 0, Sqrt(6800) - 20};
r() = {6, 6, 2, 2, 6, 6};
For i In {0:5}
  Point(10*i + 5) = {x(i), 0, 0};
  For k In {0:3}
    Point(10*i + k + 1) = {x(i), r(i)*Cos(k*Pi/2), r(i)*Sin(k*Pi/2)};
  EndFor
  For k In {0:3}
    Circle(10*i + k + 1) = {10*i + k + 1, 10*i + 5, 10*i + (k + 1) % 4 + 1};
  EndFor
EndFor
wall() = {};
For i In {0:4}
  For k In {1:4}
    Line(100 + 10*i + k) = {10*i + k, 10*i + 10 + k};
  EndFor
  For k In {1:4}
    Curve Loop(10*i + k) = {100 + 10*i + k, 10*i + 10 + k, -(101 + 10*i + k % 4), -(10*i + k)};
    If (i == 3)
      Plane Surface(10*i + k) = {10*i + k};
    Else
      Surface(10*i + k) = {10*i + k};
    EndIf
    wall() += 10*i + k;
  EndFor
EndFor
Curve Loop(100) = {1:4}; Plane Surface(100) = {100};
Curve Loop(101) = {-54:-51}; Plane Surface(101) = {101};

inner() = {};
made() = Extrude { Surface{wall(), 100, 101}; Layers{{1, 1}, {0.12, 0.3}}; Recombine; };
For j In {0:21}
  inner() += made(6*j);
EndFor
Surface Loop(1000) = inner(); Volume(1000) = {1000};
Physical Surface("inlet") = {100}; Physical Surface("outlet") = {101}; Physical Surface("wall") = wall();
Physical Volume("fluid") = Volume{:};
Field[1] = MathEval;
Field[1].F = "Min(1.6, 0.52 + 0.35*Max(0, Sqrt(y^2 + z^2) - 2.2) + 0.06*Max(0, Abs(x - 2) - 24))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
