"""What makes the paper's study a real problem on a half-dome template."""


def assert_is_a_real_optimum(rates, *, under, binding, in_steps, slack):
    """Each limit binds `in_steps` or more, and not in three others. The rest are shares of it."""
    for name, limit in (("FLPR", 50000), ("FWPR", 7000)):
        share = rates[name] / limit
        assert share.max() < under, (name, share)
        assert (share > binding).sum() >= in_steps, (name, share)
        assert (share < slack).sum() >= 3, (name, share)
    assert rates["FGIR"].mean() < 0.95 * 150000, "no carbon credit is left to gain"
