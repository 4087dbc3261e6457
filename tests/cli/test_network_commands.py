import re
from pathlib import Path


def test_a_survey_goes_from_its_files_to_a_ranking(command):
    Path("named.csv").write_text("pupil,friend\n1,2\n3,2\n4,2\n2,1\n")
    Path("pupils.csv").write_text("id,drugs,risk\n1,1,1\n2,3,1\n3,1,0\n4,1,1\n5,1,1\n")
    read = "network named.csv --people pupils.csv --state drugs --codes 1=S,3=U --reverse --out n.graphml --out n.svg"
    printed = re.sub(r"\s+", " ", command(read).out)
    assert all(
        each in printed for each in ("People 5", "Arcs 4", "from 0 to 3", "S: 4, U: 1", "added 1 who have no ties")
    )
    assert "5 people, 4 arcs" in Path("n.svg").read_text()

    printed = command("histories suar-shares --network n.graphml --set pi1=@risk --end 3 --runs 50 --seed 1 --out -")
    assert "pi1 = each person's risk" in printed.err
    risks = {line.split(",")[0]: float(line.split(",")[1]) for line in printed.out.splitlines()[1:]}
    assert risks["3"] == risks["5"] == 0 < risks["1"]

    plan = 'model = "suar-shares"\n[networks]\nschool = "n.graphml"\n[interventions]\n'
    Path("plan.toml").write_text(plan + '"[hub]" = { action = "treat", to = "S", choose = "degree", count = 1 }')
    assert re.search(r"1\. \[hub\] +1\.0 +0\.0+ ", command("experiment plan.toml --end 3 --runs 50 --seed 1").out)


def test_a_generated_network_is_described(command):
    assert "100% of ties join two" in command("network blocks --sizes a=20,b=30 --homophily 1 --seed 1").out
    assert "End its name in .png, .svg, .pdf, .graphml" in command("network karate --out x.csv", 2).err
