// A plane channel that widens suddenly from a height of 1 to 3. Its jet first leans to one side near Re = 40.
// The cells are symmetric, as any others would make the jet lean a little at every Re.
h = 1 / 10;
Point(1) = {0, -1.5, 0};
Point(2) = {0, -0.5, 0};
Point(3) = {0, 0.5, 0};
Point(4) = {0, 1.5, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Transfinite Curve{1:3} = 1 / h + 1;
Extrude {-3, 0, 0} { Curve{2}; Layers{1.5 / h}; Recombine; }
Extrude {30, 0, 0} { Curve{1:3}; Layers{{5 / h, 5 / h}, {0.25, 1}}; Recombine; }
e = 1e-4;
inlet() = Curve In BoundingBox{-3 - e, -1, -e, -3 + e, 1, e};
outlet() = Curve In BoundingBox{30 - e, -2, -e, 30 + e, 2, e};
walls() = Abs(CombinedBoundary{ Surface{:}; });
walls() -= {inlet(), outlet()};
Physical Curve("inlet") = inlet();
Physical Curve("outlet") = outlet();
Physical Curve("walls") = walls();
Physical Surface("fluid") = Surface{:};
