"""Programs that measure lsketch. They run from a checkout, and are not part of the wheel."""
