"""What the three variants share. ``calls`` is the side that users see, and ``agents`` the side that an
algorithm builds on. The other files each hold one thing that those two keep track of."""
