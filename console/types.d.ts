// What the API gives, as far as the console uses it. /v1/openapi.json has the whole of it.

type Json = null | boolean | number | string | Json[] | { [name: string]: Json | undefined };
type Entry = { id: string; alias?: string; organisation?: string; [name: string]: Json | undefined };
type Page<T> = { items: T[]; next: string | null };
type Child = Node | string | number | false | null | undefined | Child[];

type Place = { latitude: number; longitude: number };
type Named = { id: string; alias?: string | null };
type Located = { user: string; alias: string | null; client: string; position: Place | null; located: string | null };
type GroupStatus = Named & { organisation: string | null; broadcast: boolean; members: number; affiliated: number; users: Named[] };
type UserStatus = { clients: { client: string; groups: string[] }[]; functional_aliases: string[]; migrated_to?: string };
type Choices = { target?: string | null; target_alias?: string | null; conditions: Record<string, boolean> };
type Outlook = Choices & { chain: { from: string; condition: string; to: string }[]; end: string };
type RecordedSpeech = { user: string | null; start: string; end: string; file: string | null; packets: number; lost?: number; unsent?: number };
type AuditRecord = { id: number; time: string; kind: string; [name: string]: Json | undefined };

/** The things that /v1/events tells of, by the name of their event. */
interface Things {
  emergency: { group: string; priority: string; initiators: string[]; since: string | null; positions: Record<string, Place> };
  alert: { group: string; user: string; since: string | null; position: Place | null };
  regroup: { id: string; partner: string | null; groups: string[]; users: string[] };
  partner: { domain: string; health: string };
  call: {
    id: string; type: string; group: string | null; caller: string | null; callee: string | null;
    start: string; positions: Record<string, Place>; priority: string; participants: string[]; talker: string | null;
    talkers: string[];
  };
  refusal: { number: number; time: string; user: string; call_id: string; status: number; warning: string | null; reason: string };
  load: { time: string; clients: number; calls: number; requests: number };
}

type Schema = {
  $ref?: string; oneOf?: Schema[]; type?: string | string[]; enum?: string[]; examples?: string[];
  items?: Schema; properties?: Record<string, Schema>; required?: string[];
};

type Import = {
  applied: boolean; created: number; changed: number; unchanged: number;
  changes: { kind: string; id: string; action: string; fields: { name: string; from: Json; to: Json }[] }[];
};
type SheetProblem = { row: number | null; column: string | null; message: string };
