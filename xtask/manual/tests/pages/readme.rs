use cascache_testkit::servers::Postgres;

use crate::program::{Program, eventually};

#[test]
fn a_price_that_is_changed_by_hand_is_seen() {
    let database = Postgres::start();
    database.run("CREATE TABLE prices AS SELECT 'tea' AS item, 300 AS cents");
    let settings = [("DATABASE_URL", &*database.url())];
    let mut program = Program::start(env!("CARGO_BIN_EXE_readme"), &settings);
    let mut price = || {
        program.type_line("tea");
        program.next_line()
    };
    assert_eq!([price(), price()], ["Some(300)"; 2]);
    database.run("UPDATE prices SET cents = 350");
    eventually(|| price() == "Some(350)");
}
