// The unit square beside a solid, with groups that overlap, lack names, or share names across dimensions.
//   for f in 22 41; do gmsh -2 quirks.geo -format msh$f -o ascii$f.msh; gmsh -2 quirks.geo -format msh$f -bin -o binary$f.msh; done
//   gmsh -2 quirks.geo -format msh41 -save_all -o all41.msh
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Point(5) = {0, -0.5, 0}; Point(6) = {1, -0.5, 0}; Point(7) = {3, 3, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {1, 5}; Line(6) = {5, 6}; Line(7) = {6, 2};
Curve Loop(1) = {-4, -3, -2, -1}; Plane Surface(1) = {1};
Curve Loop(2) = {5, 6, 7, -1}; Plane Surface(2) = {2};
Physical Curve("all", 1) = {1, 2, 3, 4};
Physical Curve("inlet", 2) = {4};
Physical Curve(3) = {2};
Physical Curve("interface", 4) = {1};
Physical Curve("top wall", 5) = {-3};
Physical Point("inlet", 2) = {1, 7};
Physical Surface("everything", 1) = {1, 2};
Physical Surface("fluid", 2) = {1};
Physical Surface("solid", 3) = {2};
Mesh.MeshSizeMax = 0.4;
