"""From tables to series: choosing rows, summing, counting and joining."""
