// A unit square, with cells that shrink towards the streams' common edge y = 0 and towards its start.
Point(1) = {0, -0.5, 0}; Point(2) = {1, -0.5, 0}; Point(3) = {1, 0, 0};
Point(4) = {1, 0.5, 0}; Point(5) = {0, 0.5, 0}; Point(6) = {0, 0, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {6, 3};
Curve Loop(1) = {1, 2, -7, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, 3, 4, 5}; Plane Surface(2) = {2};
Transfinite Curve{-2, 3, -5, 6} = 21 Using Progression 1.35;
Transfinite Curve{1, 7, -4} = 31 Using Progression 1.2;
Transfinite Surface{1, 2}; Recombine Surface{1, 2};
Physical Curve("inlet") = {5, 6}; Physical Curve("outlet") = {2, 3}; Physical Curve("sides") = {1, 4};
