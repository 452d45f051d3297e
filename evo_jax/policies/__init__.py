"""What is done with a trained policy: acting, scoring, judging and exporting."""
