"""The policies that need no plan, as kernels. Each knows every copy in the fleet, for nothing."""
