//! Certificates from openssl.

use std::process::Command;

use super::Folder;

/// Runs a line of plain words in the folder.
pub fn run(folder: &Folder, line: &str) {
    let (program, arguments) = line.split_once(' ').unwrap();
    let output =
        Command::new(program).args(arguments.split(' ')).current_dir(folder.path("")).output();
    let output = output.unwrap_or_else(|_| panic!("these tests need {program} installed"));
    assert!(output.status.success(), "{line}: {output:?}");
}

/// Writes NAME.key and NAME.crt, for an authority or else signed by one.
pub fn certify(folder: &Folder, name: &str, authority: Option<&str>) {
    let signing = authority.map_or(String::new(), |ca| {
        format!(" -CA {ca}.crt -CAkey {ca}.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1")
    });
    let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    run(
        folder,
        &format!(
            "openssl req -x509 {key} -days 2 -subj /CN={name} -keyout {name}.key -out {name}.crt{signing}"
        ),
    );
}
