// The parts of the API's answers that the pages use. For the type checker only; never served.

export interface MessageInfo {
  id: string;
  size: number;
  blake3: string;
  created: string;
  symbol_size: number;
  symbols: number;
  codewords: number;
  device_losses_tolerated: number;
  degraded: boolean;
  readable: boolean;
  sealed: boolean;
  acl?: string;
  missing_devices: number[];
  warning?: string;
  code: { degree: number; length: number };
}

export interface Status {
  version: string;
  ready: boolean;
  fault_injection: boolean;
  devices: number;
  devices_online: number;
  sealing: boolean;
  messages: number;
  degraded: number;
  unreadable: number;
  catalog_problem?: string;
  warnings: string[];
  catalog_behind: boolean;
  protection: string;
  tolerance: string;
  device_losses_tolerated: number;
  on_one_file_system: boolean;
  message_bytes: number;
  stored_bytes: number;
  free_bytes: number | null;
  healing_blobs: number;
  healing_bytes: number;
  healing_rate: number | null;
  healing_seconds_left: number | null;
  last_scrub: string | null;
  makeshift_blobs: number;
  nodes: ClusterNode[];
  catalog_members: CatalogMember[];
}

export interface ClusterNode {
  node: string;
  up: boolean;
  version: string | null;
  devices: number;
  devices_online: number;
  unreached_by: string[];
}

export interface CatalogMember {
  host: string;
  role: "primary" | "standby" | "down";
  problem: string | null;
}

export interface Task {
  kind: "repair" | "replace" | "migrate" | "drain" | "heal" | "scrub" | "audit";
  subject: string;
  done: number;
  seconds_left: number | null;
}

export interface StoreEvent {
  time: string;
  level: "info" | "warning" | "error";
  message: string;
  details: Record<string, string>;
  count: number;
}

export interface Bucket {
  name: string;
  objects: number;
  bytes: number;
  quota: number | null;
  versioning: "off" | "enabled" | "suspended";
  object_lock: boolean;
  default_retention: string | null;
  lifecycle_rules: number;
  cors_rules: number;
  has_policy: boolean;
  public: string[];
  tags: Record<string, string>;
}

export interface Version {
  version: string;
  size: number;
  created: string;
  latest: boolean;
  delete_marker: boolean;
  retain_until: string | null;
  legal_hold: boolean;
}

export type Right = "read" | "write" | "delete" | "configure";
export type Grant = { target: string } & Record<Right, boolean>;

export interface User {
  name: string;
  /** Null for the user who stands for anonymous readers. */
  access_key: string | null;
  former_keys: { access_key: string; until: string }[];
  grants: Grant[];
  groups: string[];
  policies: string[];
}

export interface AuditReport {
  verdict: "recoverable" | "uncertain";
  queries: number;
  failures: number;
  damage_bound: number;
  bytes_read: number;
  assumes: string;
}

export interface Device {
  device: number;
  location: string;
  state: "online" | "offline" | "full" | "read_only" | "failing" | "slow" | "lying";
  simulated: "online" | "offline" | "full" | "lying";
  duty: "serving" | "draining" | "drained" | "new";
  absent: boolean;
  zone: string | null;
  free_bytes: number | null;
  total_bytes: number | null;
  lies: number;
  problem: string | null;
  latency_ms: number;
  error_rate: number;
  used_bytes: number | null;
  read_errors: number;
  checksum_errors: number;
  write_errors: number;
}

export interface TraceNode {
  position: number;
  stored?: string;
  value?: string;
  lines?: TraceLine[];
}

export interface TraceLine {
  side: string;
  vertex: number;
  whole_vertex?: boolean;
  vote?: string;
  members: TraceNode[];
}

export interface SymbolRead {
  index: number | null;
  codeword: number;
  position: number;
  hex: string;
  decoder: string;
  seed: number;
  corrected: boolean;
  verified: boolean;
  local: boolean;
  made_hashes?: boolean;
  queries: number;
  codeword_length: number;
  bytes_read: number;
  rounds: number;
  trace?: { positions: number[]; tree: TraceNode };
}

export interface Problem {
  code: string;
  status?: number;
  detail: string;
  queries?: number;
  seed?: number;
}

export type Address = { index: number } | { codeword: number; position: number };

export interface Codeword {
  number: number;
  length: number;
  degree: number;
  /** A byte for each position, indexing `MARKS`. Null without the admin token. */
  faults: Uint8Array | null;
  /** The device that holds each position, likewise. */
  homes: Uint8Array | null;
  damaged: number;
}

export interface Schema {
  $ref?: string;
  type?: string | string[];
  format?: string;
  description?: string;
  enum?: unknown[];
  default?: unknown;
  example?: unknown;
  examples?: unknown[];
  minimum?: number;
  maximum?: number;
  items?: Schema;
  properties?: Record<string, Schema>;
  required?: string[];
  oneOf?: Schema[];
  anyOf?: Schema[];
  allOf?: Schema[];
}

export type Content = Record<string, { schema?: Schema }>;

export interface Operation {
  tags?: string[];
  summary?: string;
  description?: string;
  parameters?: { name: string; in: string; description?: string; required?: boolean; example?: unknown; schema?: Schema }[];
  requestBody?: { description?: string; content: Content };
  responses: Record<string, { description?: string; content?: Content; headers?: Record<string, unknown> }>;
  security?: Record<string, unknown>[];
}

export interface Description {
  info: { version: string; description?: string };
  paths: Record<string, Record<string, Operation>>;
  components?: { schemas?: Record<string, Schema> };
}
