<?xml version="1.0" encoding="UTF-8"?>
<!-- A quarter annulus with radii 1 and 2, in the plane z = 0. -->
<xml>
<Geometry type="TensorNurbs2">
<Basis type="TensorNurbsBasis2">
<Basis type="TensorBSplineBasis2">
<Basis type="BSplineBasis" index="0"><KnotVector degree="1">0 0 1 1</KnotVector></Basis>
<Basis type="BSplineBasis" index="1"><KnotVector degree="2">0 0 0 4 4 4</KnotVector></Basis>
</Basis>
<weights>1 1 0.7071067811865476 0.7071067811865476 1 1</weights>
</Basis>
<coefs geoDim="3">
1 0 0
2 0 0
1 1 0
2 2 0
0 1 0
0 2 0
</coefs>
</Geometry>
</xml>
