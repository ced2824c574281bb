"""`make mutants` is not run by CI, so this keeps its list from going stale."""

import runpy

from tests.support import ROOT


def test_each_mutant_changes_its_file_and_names_a_test_that_is_there():
    mutants = runpy.run_path(str(ROOT / "tools/mutants.py"))["mutants"]()
    assert mutants
    for mutant in mutants:
        source = (ROOT / "gpu_rbergomi" / mutant.file).read_text("utf-8")
        changed = mutant.applied_to(source)
        assert changed.split() != source.split()
        compile(changed, mutant.file, "exec")
        file, test = mutant.test.split("::")
        assert f"def {test}(" in (ROOT / "tests" / file).read_text("utf-8"), mutant.name
