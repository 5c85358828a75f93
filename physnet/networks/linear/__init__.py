"""What pipes and linear springs share: drops that are linear in the unknowns, so one factor serves a batch."""
