//! The OpenAPI description: the table of routes, with the schemas in `components.json`.

use super::access::Access;
use super::routes::{Action, ROUTES, Route};
use serde_json::{Value, json};

pub(super) fn description() -> Value {
    let mut paths = json!({});
    for route in ROUTES {
        paths[route.path][route.method.to_ascii_lowercase()] = operation(route);
    }
    let components: Value =
        serde_json::from_str(include_str!("components.json")).expect("a test reads the description");
    json!({
        "openapi": "3.1.0",
        "info": { "title": "mcptt", "version": env!("CARGO_PKG_VERSION") },
        "paths": paths,
        "components": components,
    })
}

fn operation(route: &Route) -> Value {
    let content = |schema: &Value| json!({ "application/json": { "schema": schema } });
    let (item, in_query) = (reference("schemas", route.schema), route.action.parameters());
    let page = json!({
        "type": "object",
        "required": ["items", "next"],
        "properties": { "items": { "type": "array", "items": item }, "next": { "type": ["string", "null"] } },
    });
    let ok = json!({ "description": "Done", "content": content(if in_query.is_empty() { &item } else { &page }) });
    let mut responses = match route.action {
        Action::Metrics => {
            json!({ "200": { "description": "Done", "content": { "application/openmetrics-text": {} } } })
        }
        Action::Create(_) | Action::FormTemporaryGroup => json!({ "201": ok }),
        Action::Replace(_) => json!({ "200": ok, "201": ok }),
        _ if route.method == "DELETE" => json!({ "204": { "description": "Done" } }),
        _ => json!({ "200": ok }),
    };
    responses["default"] = json!({ "description": "Refused", "content": content(&reference("schemas", "Error")) });

    let in_path = route.path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let in_path =
        in_path.map(|name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }));
    let parameters: Vec<Value> = in_path.chain(in_query.iter().map(|name| reference("parameters", name))).collect();
    let schemes: &[&str] = match route.access {
        Access::Open => &[],
        Access::Token => &["operator", "organisation", "user"],
        Access::User => &["user"],
        Access::Administrator => &["operator", "organisation"],
        Access::Operator => &["operator"],
    };
    let security: Vec<Value> = schemes.iter().map(|scheme| json!({ *scheme: [] })).collect();
    let mut operation =
        json!({ "summary": route.summary, "parameters": parameters, "security": security, "responses": responses });
    if matches!(route.method, "PUT" | "POST") && !matches!(route.action, Action::Reload) {
        operation["requestBody"] = json!({ "required": true, "content": content(&item) });
    }
    operation
}

fn reference(section: &str, name: &str) -> Value {
    json!({ "$ref": format!("#/components/{section}/{name}") })
}
