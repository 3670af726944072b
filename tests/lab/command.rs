use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::tempdir;

fn lab(directory: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tannery"));
    command.current_dir(directory).arg("lab").args(arguments.split(' '));
    command
}

fn json_in(directory: &Path, arguments: &str) -> Value {
    let output = lab(directory, arguments).arg("--json").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn json_of(arguments: &str) -> Value {
    json_in(tempdir().unwrap().path(), arguments)
}

fn table(path: &Path) -> Vec<Vec<usize>> {
    csv::Reader::from_path(path).unwrap().deserialize().map(Result::unwrap).collect()
}

#[test]
fn plan_describes_an_inner_code_alone() {
    let plan = json_of("plan --inner multiplicity:2,2,7");
    let figures = ["length", "dimension", "queries", "smoothness"].map(|name| plan["inner"][name].clone());
    assert_eq!(figures, [49, 26, 12, 48].map(Value::from));
    assert!(plan.get("code").is_none());
}

#[test]
fn plan_shows_the_stored_code_and_which_bounds_apply() {
    let plan = json_of("plan --inner ag16 --graph ramanujan --vertices 1024");
    assert_eq!([&plan["code"]["graph"], &plan["code"]["dimension"]], [&json!("ramanujan"), &json!(97_280)]);
    let applies =
        ["rate", "distance", "local_correction", "walk"].map(|name| plan["bounds"][name]["applies"].clone());
    assert_eq!(applies, [true, false, false, false].map(Value::from));
}

#[test]
fn plan_promises_nothing_under_a_theorem_that_does_not_apply() {
    let printed =
        |arguments| String::from_utf8(lab(Path::new("."), arguments).output().unwrap().stdout).unwrap();
    let sparse = printed("plan --vertices 1,024 --gamma 0,25");
    assert!(sparse.contains("1024 vertices") && sparse.contains("does not apply"), "{sparse}");
    assert!(!sparse.contains("success") && !sparse.contains("at most"), "{sparse}");
    assert!(printed("plan --graph complete --error-rate 1%").contains("at most"));
}

#[test]
fn equal_labels_on_a_cayley_graph_beat_the_rate_bound() {
    let plan = json_of("plan --inner affine:1,2,8 --graph cayley --vertices 128");
    assert_eq!(
        [&plan["code"]["dimension"], &plan["bounds"]["rate"]["symbols"]],
        [&json!(2413), &json!(1280.0)]
    );
    assert_eq!(json_of("plan --inner affine:1,2,4 --graph cayley --vertices 32")["code"]["dimension"], 75);
}

#[test]
fn the_exported_codeword_passes_the_exported_checks_and_the_graph_loads_back() {
    let directory = tempdir().unwrap();
    let (path, code) = (directory.path(), "--inner affine:2,3,3 --graph random --vertices 40 --seed 5");
    json_in(path, &format!("graph {code} --output g.csv --checks h.csv --codeword c.csv"));
    let [edges, checks, codeword] = ["g.csv", "h.csv", "c.csv"].map(|name| table(&path.join(name)));
    assert!(codeword.iter().any(|row| row[1] != 0));
    let mut sums = std::collections::HashMap::new();
    for (edge, side) in edges.iter().flat_map(|edge| [(edge, 1), (edge, 2)]) {
        for term in checks.iter().filter(|term| term[1] == edge[side + 2]) {
            *sums.entry((side, edge[side], term[0])).or_insert(0) += term[3] * codeword[edge[0]][1];
        }
    }
    assert!(sums.len() == 2 * 40 * 10 && sums.values().all(|sum| sum % 3 == 0));
    let [built, loaded] =
        [code, "--inner affine:2,3,3 --graph g.csv"].map(|code| json_in(path, &format!("plan {code}")));
    assert_eq!(
        [&built["code"]["dimension"], &built["spectrum"]],
        [&loaded["code"]["dimension"], &loaded["spectrum"]]
    );
}

#[test]
fn a_sweep_replays_and_writes_its_table_and_plots() {
    let directory = tempdir().unwrap();
    let arguments =
        "sweep --inner ag8 --vertices 64,512 --decoders adaptive,none --rates 0,0.05 --trials 100";
    let sweep = json_in(directory.path(), arguments);
    assert_eq!(sweep, json_of(arguments));
    assert_ne!(
        sweep["points"][2]["mean_queries"],
        json_of(&format!("{arguments} --seed 1"))["points"][2]["mean_queries"]
    );
    for point in sweep["points"].as_array().unwrap() {
        let expected = if point["decoder"] == "none" && point["rate"] == 0.05 { 1..=15 } else { 0..=0 };
        assert!(expected.contains(&point["wrong"].as_u64().unwrap()), "{point}");
    }
    let read = |name| std::fs::read_to_string(directory.path().join("sweep").join(name)).unwrap();
    assert_eq!(read("sweep.csv").lines().count(), 9);
    assert!(
        read("outcomes.svg").contains("refused: uniform, N = 32256")
            && read("queries.svg").contains("adaptive")
    );
}

#[test]
fn a_sweep_says_which_refusals_were_for_its_budget() {
    let directory = tempdir().unwrap();
    let printed = |budget: usize| {
        let arguments =
            format!("sweep --vertices 16 --decoders adaptive --rates 0 --trials 7 --max-queries {budget}");
        String::from_utf8(lab(directory.path(), &arguments).output().unwrap().stdout).unwrap()
    };
    let starved = printed(100);
    let row: Vec<&str> = starved.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(row[5..9], ["0", "0", "7", "7"]);
    assert!(starved.contains("7 reads refused for needing more than 100 queries"), "{starved}");
    assert!(!printed(10_000).contains("--max-queries"));
}

#[test]
fn adaptive_withstands_a_forgery_but_not_the_crafted_tree() {
    let sweep = json_of("sweep --decoders adaptive --patterns forged,crafted --rates 0 --trials 20");
    let [forged, crafted] = [0, 1].map(|index| &sweep["points"][index]);
    assert_eq!([&forged["aimed_errors"], &forged["right"]], [&json!(33.0), &json!(20)]);
    assert!(crafted["aimed_errors"].as_f64().unwrap() <= 545.0 && crafted["wrong"].as_u64().unwrap() >= 15);
}

#[test]
fn verified_is_never_wrong_and_its_cost_does_not_grow() {
    let sweep = json_of("sweep --inner ag16 --inner 12+4 --vertices 64,512 --rates 0.01 --trials 20");
    let decoders: Vec<_> = (0..3).map(|index| &sweep["points"][index]["decoder"]).collect();
    assert_eq!(decoders, ["verified", "adaptive", "paper"]);
    for point in sweep["points"].as_array().unwrap().iter().step_by(3) {
        assert_eq!(point["right"], 20, "{point}");
    }
    let exponents =
        sweep["growth"].as_array().unwrap().iter().map(|growth| growth["exponent"].as_f64().unwrap());
    assert_eq!(exponents.step_by(3).map(|exponent| exponent.abs() < 0.1).collect::<Vec<_>>(), [true, true]);

    let crafted = json_of("sweep --decoders verified --patterns crafted --rates 0 --trials 4");
    assert_eq!(crafted["points"][0]["right"], 4);
    let general =
        json_of("sweep --inner affine:1,2,8 --vertices 32 --decoders verified --rates 0.05 --trials 30");
    assert_eq!(general["points"][0]["right"], 30);
}

#[test]
fn every_name_that_a_store_prints_is_taken() {
    for (name, code) in
        [("4+2", "8+4"), ("7+1", "14+2"), ("12+4", "12+4"), ("array12+4", "12+4"), ("array:8+4", "8+4")]
    {
        let sweep =
            json_of(&format!("sweep --inner {name} --vertices 16 --decoders verified --rates 0 --trials 1"));
        assert_eq!(sweep["points"][0]["inner"], format!("array{code}"));
    }
}

#[test]
fn impossible_requests_name_their_cause() {
    let directory = tempdir().unwrap();
    for (arguments, cause) in [
        ("plan --inner affine:1,2", "affine:r,m,h"),
        ("plan --inner 13+3", "it must be even"),
        ("plan --inner 12+", "such as 12+4"),
        ("plan --inner ag8 --inner ag16", "only a sweep"),
        ("plan --inner affine:1,2,6", "not a prime power"),
        ("plan --inner affine:3,2,4", "the dimension of a flat"),
        ("plan --inner affine:1,40,16", "length 16^40"),
        ("plan --inner multiplicity:2,5,7", "7^15 letters"),
        ("plan --vertices 1000", "power of two"),
        ("plan --graph complete --vertices 64", "has 255"),
        ("plan --graph missing.csv", "no such file"),
        ("plan --vertices 64 --gamma 0.7", "gamma"),
        ("plan --inner affine:1,2,9 --vertices 128", "use --graph random"),
        ("plan --inner affine:1,2,9 --graph random --vertices 101", "even number"),
        ("plan --inner affine:1,2,9 --graph random --vertices 5000", "too large for elimination"),
        ("graph --graph random --vertices 18446744073709551615", "number of edges"),
        ("sweep --rates 5", "from 0 to 1"),
        ("sweep --rates 0,01", "write decimals with a point"),
        ("sweep --vertices 1,024", "write 1,024 as 1024"),
        ("sweep --trials 2,000,000", "from 1 to 1000000"),
        ("sweep --l2 9", "lower l1 + l2"),
        ("sweep --inner affine:1,2,3 --graph complete --decoders adaptive", "use the paper decoder"),
        ("sweep --inner affine:1,2,3 --graph complete --patterns forged", "binary code of lines"),
    ] {
        let output = lab(directory.path(), arguments).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            matches!(output.status.code(), Some(1 | 2)) && message.contains(cause),
            "{arguments}: {message}"
        );
    }
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_closed_pipe_is_no_error() {
    let mut child =
        lab(Path::new("."), "graph").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
}
