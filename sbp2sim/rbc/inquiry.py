from sbp2sim.spc.inquiry import StandardData as StandardData
