// The half of runs/cylinder3d.geo below its plane of symmetry, in hexahedra. At Re 100 the drag depends on the
// thin layers along the cylinder and the duct's walls, which flat cells resolve with few unknowns.
r = 0.05 / Sqrt(2);
Point(1) = {0.5, 0.2, 0};
Point(2) = {0.5 - r, 0.2 - r, 0}; Point(3) = {0.5 + r, 0.2 - r, 0};
Point(4) = {0.5 + r, 0.2 + r, 0}; Point(5) = {0.5 - r, 0.2 + r, 0};
Point(6) = {0.3, 0, 0}; Point(7) = {0.7, 0, 0}; Point(8) = {0.7, 0.41, 0}; Point(9) = {0.3, 0.41, 0};
Point(10) = {0, 0, 0}; Point(11) = {0, 0.41, 0}; Point(12) = {2.5, 0, 0}; Point(13) = {2.5, 0.41, 0};

// Four blocks surround the cylinder.
For k In {0:3}
  Circle(1 + k) = {2 + k, 1, 2 + (k + 1) % 4};
  Line(5 + k) = {6 + k, 6 + (k + 1) % 4};
  Line(9 + k) = {2 + k, 6 + k};
EndFor
For k In {0:3}
  Curve Loop(1 + k) = {9 + k, 5 + k, -(9 + (k + 1) % 4), -(1 + k)};
  Plane Surface(1 + k) = {1 + k};
EndFor

// One block lies upstream of them, and one downstream.
Line(13) = {6, 10}; Line(14) = {9, 11}; Line(15) = {11, 10};
Line(16) = {7, 12}; Line(17) = {8, 13}; Line(18) = {12, 13};
Curve Loop(5) = {-13, -8, 14, 15}; Plane Surface(5) = {5};
Curve Loop(6) = {16, 18, -17, -6}; Plane Surface(6) = {6};

Transfinite Curve{1, 3, 4, 5, 7, 8, 15} = around + 1;
Transfinite Curve{2, 6, 18} = behind + 1;
Transfinite Curve{9:12} = outward + 1 Using Progression 9^(1 / outward);
Transfinite Curve{13, 14} = 4 Using Progression 1.4;
Transfinite Curve{16, 17} = downstream + 1 Using Progression 7^(1 / downstream);
Transfinite Surface{1:6};
Recombine Surface{1:6};
For k In {1:layers}
  counts[k - 1] = 1;
  heights[k - 1] = (k / layers)^1.7;
EndFor
Extrude {0, 0, 0.205} { Surface{1:6}; Layers{counts[], heights[]}; Recombine; }

e = 1e-4;
inlet() = Surface In BoundingBox{-e, -e, -e, e, 1, 1};
outlet() = Surface In BoundingBox{2.5 - e, -e, -e, 3, 1, 1};
cylinder() = Surface In BoundingBox{0.4, 0.1, -e, 0.6, 0.3, 1};
middle() = Surface In BoundingBox{-e, -e, 0.205 - e, 3, 1, 1};
Physical Surface("inlet", 1) = inlet();
Physical Surface("outlet", 2) = outlet();
Physical Surface("walls", 3) = {
  1:6, Surface In BoundingBox{-e, -e, -e, 3, e, 1}, Surface In BoundingBox{-e, 0.41 - e, -e, 3, 1, 1}
};
Physical Surface("cylinder", 4) = cylinder();
Physical Surface("middle", 5) = middle();
Physical Volume("fluid", 6) = Volume{:};
