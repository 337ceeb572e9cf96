<!-- A wavy square on two levels. -->
<xml>
<Geometry type="THBSpline2">
<Basis type="THBSplineBasis2">
<Basis type="TensorBSplineBasis2">
<Basis type="BSplineBasis" index="0"><KnotVector degree="2">0 0 0 1 2 3 3 3</KnotVector></Basis>
<Basis type="BSplineBasis" index="1"><KnotVector degree="2">0 0 0 1 2 3 3 3</KnotVector></Basis>
</Basis>
<box level="1">0 0 4 4</box>
</Basis>
<coefs geoDim="2">
0.5000 -0.0782
0.8333 0.0750
1.0000 0.0330
0.5460 0.1015
0.8793 0.2292
1.0460 0.1941
-0.0175 0.5000
0.1491 0.5399
0.4825 0.4609
0.8158 0.5375
0.9825 0.5165
-0.0217 0.8333
0.1449 0.8466
0.4783 0.8203
0.8116 0.8458
0.9783 0.8388
0.0328 1.0000
0.1995 1.0000
0.5328 1.0000
0.8662 1.0000
1.0328 1.0000
0.0000 0.0000
0.0833 0.0545
0.2500 0.0622
0.4167 -0.0457
0.0275 0.0833
0.1109 0.1333
0.2775 0.1404
0.4442 0.0414
0.0492 0.2500
0.1325 0.2909
0.2992 0.2967
0.4659 0.2157
0.0112 0.4167
0.0945 0.4485
0.2612 0.4530
0.4278 0.3900
</coefs>
</Geometry>
</xml>
