"""What pipes and linear springs share: drops are linear, so one factor serves a batch."""
