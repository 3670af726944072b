// The nodes of a cluster, and the members of its catalog.

/** @import { CatalogMember, ClusterNode, Status } from "../types.d.ts" */
import { part, quiet, refresh } from "../dom.js";
import { count, sentence } from "../format.js";
import { badge, table } from "./table.js";

/** @param {ClusterNode} node */
function nodeRow({ node, up, version, devices, devices_online: online, unreached_by: strangers }) {
  const isWell = up && strangers.length === 0;
  return [
    `Node ${node}`,
    badge(isWell ? "up" : up ? "out of reach" : "down", isWell ? "good" : "bad"),
    [
      up && quiet(`${online} of ${count(devices, "device")} online. Release ${version}.`),
      up && !isWell && quiet(`It cannot be reached by ${strangers.join(", ")}.`),
    ],
  ];
}

/** @param {CatalogMember} member */
const memberRow = ({ host, role, problem }) => [
  `Catalog ${host}`,
  badge(role, role === "down" ? "bad" : "good"),
  problem !== null && quiet(sentence(problem)),
];

/** @param {Status | null} status */
export function showCluster(status) {
  const rows = status ? [...status.nodes.map(nodeRow), ...status.catalog_members.map(memberRow)] : [];
  part("cluster").hidden = rows.length === 0;
  refresh(part("machines"), rows.length > 0 && table(["Machine", "State", "Details"], rows));
}
