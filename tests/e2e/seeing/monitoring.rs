//! deploy/monitoring, against real metrics and Prometheus's own `promtool`.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;

use super::*;

const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/monitoring");
/// Prometheus adds these labels to every sample, and the metric `up`.
const TARGET_LABELS: [&str; 2] = ["job", "instance"];

fn read(file: &str) -> String {
    std::fs::read_to_string(format!("{DIRECTORY}/{file}")).unwrap()
}

fn between<'a>(text: &'a str, open: &'a str, close: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(open).skip(1).map(move |rest| rest.split(close).next().unwrap())
}

/// An expression, and the labels that its legend or annotations name.
struct Query {
    expression: String,
    shown: Vec<String>,
}

fn dashboard_queries() -> Vec<Query> {
    let dashboard: Value = read("dashboard.json").parse().unwrap();
    let panels =
        dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = targets.map(|target| Query {
        // As Grafana fills them in.
        expression: target["expr"]
            .as_str()
            .unwrap()
            .replace("$__rate_interval", "1m")
            .replace("$__range", "3h"),
        shown: between(target["legendFormat"].as_str().unwrap(), "{{", "}}")
            .map(String::from)
            .collect(),
    });
    let variables = dashboard["templating"]["list"].as_array().unwrap().iter();
    let variables = variables.filter(|variable| variable["type"] == "query").map(|variable| {
        let arguments = between(variable["query"].as_str().unwrap(), "label_values(", ")").next();
        let (metric, label) = arguments.unwrap().split_once(", ").unwrap();
        Query { expression: metric.into(), shown: vec![label.into()] }
    });
    queries.chain(variables).collect()
}

fn alert_queries() -> Vec<Query> {
    let query = |rule: &str| {
        let expression = between(rule, "expr:", ": ").next().unwrap().rsplit_once('\n').unwrap().0;
        Query {
            expression: expression.into(),
            shown: between(rule, "$labels.", " ").map(String::from).collect(),
        }
    };
    read("alerts.yml").split("- alert: ").skip(1).map(query).collect()
}

/// `a="x", b=~"y|z"` gives each label with each of its values.
fn label_values(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split(',').filter(|pair| !pair.is_empty()).flat_map(|pair| {
        let (label, values) = pair.trim().split_once('=').unwrap();
        values.trim_matches(['~', '"']).split('|').map(move |value| (label, value))
    })
}

/// A metric's name, what is in its braces, and the rest.
fn split_selector(text: &str) -> (&str, &str, &str) {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len());
    let (name, rest) = text.split_at(end);
    let braces = rest.strip_prefix('{').and_then(|rest| rest.split_once('}'));
    let (labels, rest) = braces.unwrap_or(("", rest));
    (name, labels, rest)
}

/// Each metric's labels and their values.
struct Exported<'a>(BTreeMap<&'a str, BTreeSet<(&'a str, &'a str)>>);

impl<'a> Exported<'a> {
    fn new(metrics: &'a str) -> Self {
        let mut exported = BTreeMap::from([("up", BTreeSet::new())]);
        for line in metrics.lines().filter(|line| !line.starts_with('#')) {
            let (name, labels, _) = split_selector(line);
            exported.entry(name).or_default().extend(label_values(labels));
        }
        Self(exported)
    }

    /// What the query uses that does not exist, or shows but has summed away.
    fn lacks(&self, query: &Query) -> Vec<String> {
        let is_ours = |label: &&str| !TARGET_LABELS.contains(label);
        let groups = ["by (", "on ("].map(|open| between(&query.expression, open, ")"));
        let grouped =
            Vec::from_iter(groups.into_iter().flatten().flat_map(|list| list.split(", ")));
        let shown = query.shown.iter().map(String::as_str);
        let summed_away = shown
            .clone()
            .filter(|label| query.expression.contains("sum") && !grouped.contains(label));
        let mut lacks = Vec::from_iter(summed_away.map(String::from));

        let mut rest = query.expression.as_str();
        while let Some(start) = rest.find(|c: char| c.is_ascii_alphanumeric()) {
            let (word, matchers, after) = split_selector(&rest[start..]);
            rest = after;
            if word.starts_with(char::is_numeric)
                || after.starts_with('(')
                || ["sum", "by", "on", "and", "unless"].contains(&word)
                || grouped.contains(&word)
            {
                continue;
            }
            let Some(known) = self.0.get(word) else {
                lacks.push(word.to_owned());
                continue;
            };
            let matched =
                label_values(matchers).filter(|pair| is_ours(&pair.0) && !known.contains(pair));
            lacks.extend(matched.map(|(label, value)| format!("{label}={value}")));
            let labels = grouped.iter().copied().chain(shown.clone()).filter(is_ours);
            let absent = labels.filter(|label| known.iter().all(|(own, _)| own != label));
            lacks.extend(absent.map(String::from));
        }
        lacks
    }
}

#[test]
fn every_metric_label_and_value_that_the_dashboard_and_alerts_use_is_exported() {
    let mut member = Exit::new();
    let etcd = penstock_lab::etcd::Etcd::start(&[(&member.host, "127.0.0.1")]).unwrap();
    member.write_config(etcd.table());
    member.up();
    let metrics = with_every_role().exit.metrics() + &member.metrics();
    let exported = Exported::new(&metrics);
    let (dashboard, alerts) = (dashboard_queries(), alert_queries());
    assert!(dashboard.len() > 30 && alerts.len() > 10);
    for query in dashboard.iter().chain(&alerts) {
        assert_eq!(exported.lacks(query), [""; 0], "in {}", query.expression);
    }

    let expression =
        r#"sum by (peer) (rate(penstock_drops_total{reason=~"replay|late"}[5m])) / pensock_peers"#;
    let mistaken = Query { expression: expression.into(), shown: vec!["role".into()] };
    assert_eq!(exported.lacks(&mistaken), ["role", "reason=late", "peer", "pensock_peers"]);
}

#[test]
fn promtool_takes_every_expression_and_each_alert_fires_only_when_it_should() {
    let host = Host::new().unwrap();
    let promtool = |arguments: [&str; 3]| {
        let program = penstock_lab::peers_directory().join("promtool");
        host.run(host.command(program).args(arguments)).unwrap()
    };
    let queries = dashboard_queries();
    let rules = queries.iter().enumerate().map(
        |(number, query)| json!({"record": format!("query_{number}"), "expr": query.expression}),
    );
    let rules = json!({"groups": [{"name": "dashboard", "rules": Vec::from_iter(rules)}]});
    std::fs::write(host.path("dashboard.yml"), rules.to_string()).unwrap();
    let found = |count: usize| format!("SUCCESS: {count} rules found");
    assert_contains(&promtool(["check", "rules", "dashboard.yml"]), &found(queries.len()));
    let checked = promtool(["check", "rules", &format!("{DIRECTORY}/alerts.yml")]);
    assert_contains(&checked, &found(alert_queries().len()));

    let (alerts, cases) = (read("alerts.yml"), read("alerts.test.yml"));
    assert_eq!(
        BTreeSet::from_iter(between(&alerts, "- alert: ", "\n")),
        BTreeSet::from_iter(between(&cases, "alertname=\"", "\""))
    );
    promtool(["test", "rules", &format!("{DIRECTORY}/alerts.test.yml")]);
}
