%chk=oh.chk
#P

hydroxide

-1 1
O(Iso=18)  0   0.0 0.0 0.0
H         -1   0.0 0.0 0.97

