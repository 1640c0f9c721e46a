// A square less its lower right quarter.
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0};
Point(4) = {-1, 1, 0}; Point(5) = {-1, -1, 0}; Point(6) = {0, -1, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6}; Plane Surface(1) = {1};
MeshSize{:} = 0.1;
