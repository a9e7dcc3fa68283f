from pathlib import Path

from helpers import TINY, command
from made_scores import made_scores, made_study

from latentda.report.studies import Case, read_studies


def test_filters_whose_screening_differs_are_compared_in_one_study():
    job = ["cycle", *TINY, "~baselines.no_da", "~baselines.etkf_debiased"]
    command(*job, "filter=single_clima", "hydra.run.dir=runs/a")
    command(*job, "filter=single_clima", "vae.screening=0", "hydra.run.dir=runs/b")
    command(*job, "filter=single_transfer", "filter.finetune.epochs=1", "hydra.run.dir=runs/c")
    (study,), _ = read_studies(Path("runs"))
    names = sorted(study.at(Case()))
    assert [name.split()[0] for name in names] == ["etkf", "single_clima", "single_clima", "single_transfer"]
    assert "vae.screening=" in names[2]


def test_a_study_of_several_cases_labels_every_entry():
    study = made_study({("letkf", 0, skewness): made_scores([1]) for skewness in (0, -8)})
    assert {name: entry.case.skewness for name, entry in study.by_label.items()} == {
        "letkf [λ = -8]": -8,
        "letkf [λ = 0]": 0,
    }
    assert len(made_study({("letkf", amplitude, 0): made_scores([1]) for amplitude in (0, 1)}).by_label) == 2
    assert list(made_study({("letkf", 0, -8): made_scores([1])}).by_label) == ["letkf"]


def test_a_filter_that_is_both_a_job_and_a_baseline_is_shown_once():
    command("cycle", *TINY, "filter=etkf", "hydra.run.dir=runs/a")
    command("cycle", *TINY, "filter=no_da", "hydra.run.dir=runs/b")
    (study,), _ = read_studies(Path("runs"))
    assert sorted(study.at(Case())) == ["etkf", "etkf_debiased", "no_da"]
