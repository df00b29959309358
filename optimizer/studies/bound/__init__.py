"""Lower bounds on the objective of any plan, by relaxation, bound tightening and branching."""
