"""What on-policy algorithms share: critics, advantages, and two kinds of policy step."""
