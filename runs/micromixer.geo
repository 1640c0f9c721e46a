// A Y-shaped mixer with a channel 0.2 mm wide and 5 mm long. Millimetres.
w = 0.1;
Point(1) = {0, w, 0}; Point(2) = {5, w, 0}; Point(3) = {5, -w, 0}; Point(4) = {0, -w, 0};
Point(5) = {-0.4, -w - 0.4, 0}; Point(6) = {-0.5, -0.4, 0}; Point(7) = {-0.1, 0, 0};
Point(8) = {-0.5, 0.4, 0}; Point(9) = {-0.4, w + 0.4, 0};
For i In {1:9}
  Line(i) = {i, i % 9 + 1};
EndFor
Curve Loop(1) = {1:9};
Plane Surface(1) = {1};
Physical Curve("outlet") = {2};
Physical Curve("water") = {5};
Physical Curve("dyed") = {8};
Physical Curve("walls") = {1, 3, 4, 6, 7, 9};
Physical Surface("fluid") = {1};

// Cells are smallest along the line where the streams meet.
Field[1] = MathEval;
Field[1].F = "Min(0.03, 0.003 + 0.002*Abs(x + 0.1) + 0.3*Abs(y))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
