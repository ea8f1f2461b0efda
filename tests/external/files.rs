//! The public data of the reference material, read as it was published.

use crate::common::json_lines;
use crate::reference::shared;

#[test]
fn the_turbofan_files_need_no_conversion() {
    let names = "unit,cycle,,,,,T24,T30,T50,,,P30,Nf,Nc,,Ps30,phi,NRf,NRc,BPR,,htBleed,,,W31,W32";
    let model = shared("examples/turbofan.toml");
    let replay = |file: &str, flags: &[&str]| {
        json_lines(
            &[&["replay", &model, &shared(&format!("data/turbofan/{file}"))], flags].concat(),
        )
    };
    let original = replay("test_FD001.txt", &["--columns", names]);
    let converted = replay("running.csv", &[]);
    assert_eq!((original.len(), converted.len()), (13_096, 13_096));
    assert!(original.iter().zip(&converted).all(|(a, b)| a["belief"] == b["belief"]));

    let lives = replay("train_FD001.txt", &["--columns", names, "--last-row", "failed"]);
    let failures = lives.iter().filter(|status| status["belief"]["failed"] == 1.0).count();
    assert_eq!((lives.len(), failures), (20_631, 100));
}
