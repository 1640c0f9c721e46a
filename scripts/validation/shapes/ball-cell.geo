// A periodic unit cube round a ball. `radius` is set beforehand.
SetFactory("OpenCASCADE");
Box(1) = {-0.5, -0.5, -0.5, 1, 1, 1};
Sphere(2) = {0, 0, 0, radius};
Delete { Volume{1, 2}; }
Surface Loop(10) = {1:6}; Surface Loop(11) = {7}; Volume(3) = {10, 11};
For a In {0:2}
  Periodic Surface{2*a + 2} = {2*a + 1} Translate {a == 0, a == 1, a == 2};
  Physical Surface(Sprintf("low%g", a)) = {2*a + 1};
  Physical Surface(Sprintf("high%g", a)) = {2*a + 2};
EndFor
Physical Surface("obstacle") = {7};
MeshSize{:} = 0.09;
Mesh.MeshSizeFromCurvature = 28;
