"""Running one call: admission, the spine, its context, its failure and its metering."""
