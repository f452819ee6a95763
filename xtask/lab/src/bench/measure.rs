//! Timing two sides in turn, and reporting the median ratio.

use std::hint::black_box;
use std::time::Instant;

use cascache_testkit::servers::Server;

use crate::report::{Table, quantile, time};
use crate::{Depth, Plan};

/// Gives tasks what they share without a reference count, which they would fight over.
pub(super) fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// Runs `operation(0..count)`, split among `tasks`, and returns the nanoseconds for each.
pub(super) async fn timed<F, Fut>(tasks: usize, count: usize, operation: F) -> f64
where
    F: Fn(usize) -> Fut + Copy + Send + 'static,
    Fut: Future<Output: Sized> + Send,
{
    let each = count.div_ceil(tasks);
    let start = Instant::now();
    let task = |task: usize| async move {
        for index in task * each..(task + 1) * each {
            black_box(operation(index).await);
        }
    };
    // Tasks that never wait would share one worker, so a pair gets a thread each.
    let runtime = tokio::runtime::Handle::current();
    let spawn = |index| match tasks {
        2 => tokio::task::spawn_blocking({
            let runtime = runtime.clone();
            let task = task(index);
            move || runtime.block_on(task)
        }),
        _ => tokio::spawn(task(index)),
    };
    for task in (0..tasks).map(spawn).collect::<Vec<_>>() {
        task.await.expect("no operation fails");
    }
    start.elapsed().as_nanos() as f64 / (each * tasks) as f64
}

/// Measures each side once to warm up, then in pairs, which take turns at going first.
pub(super) async fn in_pairs<T>(
    plan: &Plan,
    mut ours: impl AsyncFnMut() -> T,
    mut theirs: impl AsyncFnMut() -> T,
) -> (Vec<T>, Vec<T>) {
    let pairs = if plan.depth == Depth::Quick { 7 } else { 21 };
    let mut our_runs = Vec::new();
    let mut their_runs = Vec::new();
    for pair in 0..=pairs {
        if pair % 2 == 0 {
            our_runs.push(ours().await);
        }
        their_runs.push(theirs().await);
        if pair % 2 == 1 {
            our_runs.push(ours().await);
        }
    }
    (our_runs.split_off(1), their_runs.split_off(1))
}

/// The median ratio of the pairs, and the cells that show it and the middle half.
pub(super) fn ratio_cells(ours: &[f64], theirs: &[f64]) -> (f64, [String; 2]) {
    let mut ratios: Vec<_> = ours.iter().zip(theirs).map(|(ours, theirs)| ours / theirs).collect();
    let [low, ratio, high] = [0.25, 0.5, 0.75].map(|share| quantile(&mut ratios, share));
    let digits = if ratio < 0.1 { 4 } else { 2 };
    (ratio, [format!("**{ratio:.digits$}**"), format!("{low:.digits$} to {high:.digits$}")])
}

/// User and system time, in nanoseconds.
#[derive(Clone, Copy)]
pub(super) struct Cpu {
    /// That of this process's threads, on Linux.
    pub(super) client: f64,
    pub(super) server: f64,
}

impl Cpu {
    pub(super) fn now(server: &Server) -> Self {
        let threads = std::fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
        let of_thread = |thread: std::fs::DirEntry| {
            let times = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
            times.split(' ').next()?.parse::<f64>().ok()
        };
        let seconds =
            ["used_cpu_sys", "used_cpu_user"].map(|field| server.info(field).parse::<f64>());
        Self {
            client: threads.filter_map(of_thread).sum(),
            server: 1e9 * seconds.into_iter().flatten().sum::<f64>(),
        }
    }

    pub(super) fn since(self, earlier: Self) -> Self {
        Self { client: self.client - earlier.client, server: self.server - earlier.server }
    }
}

/// A row of a table: what is measured, against what, and the ratio that it should stay within.
#[derive(Clone)]
pub(super) struct Work {
    pub(super) name: String,
    pub(super) against: String,
    pub(super) limit: Option<f64>,
    unit: fn(f64) -> String,
    audience: Audience,
}

/// Who a row is for. Only those for users go into the docs.
#[derive(Clone, Copy)]
pub(super) enum Audience {
    Users,
    Maintainers,
}

pub(super) fn work(name: impl Into<String>, against: impl Into<String>) -> Work {
    Work {
        name: name.into(),
        against: against.into(),
        limit: None,
        unit: time,
        audience: Audience::Users,
    }
}

impl Work {
    pub(super) fn within(self, limit: f64) -> Self {
        Self { limit: Some(limit), ..self }
    }

    pub(super) fn for_audience(self, audience: Audience) -> Self {
        Self { audience, ..self }
    }

    pub(super) fn in_bytes(self) -> Self {
        Self { unit: |bytes| format!("{bytes:.0} B"), ..self }
    }
}

pub(super) struct Comparisons<'a> {
    plan: &'a Plan,
    table: Table,
}

impl<'a> Comparisons<'a> {
    pub(super) fn new(plan: &'a Plan) -> Self {
        let table = Table::new(&[
            "Work",
            "Baseline",
            "cascache takes",
            "The baseline takes",
            "Median ratio",
            "Middle half",
        ]);
        Self { plan, table }
    }

    /// How many operations to time, of `count` in a full run.
    pub(super) fn scaled(&self, count: usize) -> usize {
        if self.plan.depth == Depth::Quick { count / 2 } else { count }
    }

    pub(super) fn includes(&self, work: &Work) -> bool {
        self.plan.includes(&work.name)
    }

    pub(super) async fn compare(
        &mut self,
        work: Work,
        ours: impl AsyncFnMut() -> f64,
        theirs: impl AsyncFnMut() -> f64,
    ) {
        if !self.includes(&work) {
            return;
        }
        let (mut our_times, mut their_times) = in_pairs(self.plan, ours, theirs).await;
        let (ratio, [median, spread]) = ratio_cells(&our_times, &their_times);
        let cells = [
            work.name.clone(),
            work.against.clone(),
            (work.unit)(quantile(&mut our_times, 0.5)),
            (work.unit)(quantile(&mut their_times, 0.5)),
            median,
            spread,
        ];
        match work.audience {
            Audience::Users => self.table.row(&cells),
            Audience::Maintainers => self.table.print_row(&cells),
        }
        if let Some(limit) = work.limit {
            self.table.goal(&format!("at most {limit}"), ratio <= limit);
        }
    }

    pub(super) fn into_markdown(self) -> String {
        self.table.into_markdown()
    }
}
