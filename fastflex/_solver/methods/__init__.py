"""The methods that stand beside FLEX-BC-PG. Each passes its moves through `Proposal.attempt`."""
