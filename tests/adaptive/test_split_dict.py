from random import Random

from nearcopy.adaptive import split_dict


def test_it_agrees_with_a_dict_before_and_after_it_splits(monkeypatch):
    monkeypatch.setattr(split_dict, "_MOST_IN_ONE", 100)
    random, split, plain = Random(0), split_dict.SplitDict(), {}
    for step in range(2000):
        key = str(random.randrange(300))
        assert (key in split, split.get(key), len(split)) == (key in plain, plain.get(key), len(plain))
        if random.random() < 0.3:
            assert split.pop(key, None) == plain.pop(key, None)
        else:
            split[key] = plain[key] = step
        assert step > 100 or [*split] == [*plain]
    assert sorted(split.items()) == sorted(plain.items())
    assert sorted(split.popitem() for _ in plain) == sorted(plain.items()) and not split
