from sbp2sim.rbc.standard import RBC

FINAL = RBC.commands
