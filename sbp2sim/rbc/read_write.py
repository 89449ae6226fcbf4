from sbp2sim.sbc.read_write import CapacityData as CapacityData
