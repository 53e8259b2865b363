"""A sweep's check of itself: loosening a bound or a limit cannot raise the least cost."""
