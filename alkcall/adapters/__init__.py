"""Ways out: each adapter turns something foreign into registrations."""
