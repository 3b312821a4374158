import { equalBytes } from '../../crypto/bytes.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import type { Database } from '../../platform/database.ts'
import {
  type Finding,
  type History,
  maxKeptRepairs,
  maxListedPieces,
  maxReasonChars,
  maxReportedPeers,
  type RepairRecord,
  type Subject,
} from './protocol.ts'

export const recordTables = `
  CREATE TABLE findings (
    vault TEXT NOT NULL, subject ANY NOT NULL, peer TEXT NOT NULL, flaw TEXT NOT NULL, reason TEXT NOT NULL,
    stage TEXT NOT NULL CHECK (stage IN ('found', 'mended', 'relapsed')), PRIMARY KEY (vault, subject, peer)
  ) STRICT;
  CREATE TABLE audits (
    vault TEXT NOT NULL, peer TEXT NOT NULL, atMs INTEGER NOT NULL, checked INTEGER NOT NULL, failed INTEGER NOT NULL,
    PRIMARY KEY (vault, peer)
  ) STRICT;
  CREATE TABLE sound_codewords (
    vault TEXT NOT NULL, epoch INTEGER NOT NULL, peer TEXT NOT NULL, digest BLOB NOT NULL, PRIMARY KEY (vault, epoch, peer)
  ) STRICT;
  CREATE TABLE repairs (
    id INTEGER PRIMARY KEY AUTOINCREMENT, vault TEXT NOT NULL, subject ANY NOT NULL, "from" TEXT, "to" TEXT NOT NULL,
    cause TEXT NOT NULL, startedMs INTEGER NOT NULL, endedMs INTEGER, outcome TEXT NOT NULL, failure TEXT
  ) STRICT;
  CREATE INDEX repairs_by_vault ON repairs (vault, id);
  CREATE TABLE tag_key (only INTEGER PRIMARY KEY, key BLOB NOT NULL) STRICT;`

export interface KeptFinding extends Finding {
  /** `relapsed`: the piece failed again before it had passed an audit, so mending it in place does not help. */
  stage: 'found' | 'mended' | 'relapsed'
}

const short = (text: string) => text.replace(/\s+/g, ' ').slice(0, maxReasonChars)

/** What one verifier has found and done in one vault. */
export class Records {
  readonly database: Database
  readonly #vault: VaultId

  constructor(database: Database, vault: VaultId) {
    this.database = database
    this.#vault = vault
  }

  /** Those that wait for repair. */
  findings(): KeptFinding[] {
    const sql = "SELECT subject, peer, flaw, reason, stage FROM findings WHERE vault = ? AND stage != 'mended'"
    return this.database.all<KeptFinding>(sql, this.#vault)
  }

  /** Returns whether it is news. A holder's own word never replaces a finding that it answered wrongly. */
  find({ subject, peer, flaw, reason }: Finding): boolean {
    const sql = `INSERT INTO findings VALUES (?, ?, ?, ?, ?, 'found') ON CONFLICT DO UPDATE
      SET flaw = excluded.flaw, reason = excluded.reason, stage = iif(stage = 'mended', 'relapsed', stage)
      WHERE stage = 'mended' OR (flaw != excluded.flaw AND flaw != 'wrong')`
    return this.database.run(sql, this.#vault, subject, peer, flaw, short(reason)) > 0
  }

  markMended(subject: Subject, peer: PeerId): void {
    const sql = "UPDATE findings SET stage = 'mended' WHERE vault = ? AND subject = ? AND peer = ?"
    this.database.run(sql, this.#vault, subject, peer)
  }

  clear(subject: Subject, peer: PeerId): void {
    this.database.run('DELETE FROM findings WHERE vault = ? AND subject = ? AND peer = ?', this.#vault, subject, peer)
  }

  /** Drops the findings about what the log no longer gives to that peer. */
  keepOnly(holds: (subject: Subject, peer: PeerId) => boolean): void {
    const sql = 'SELECT subject, peer FROM findings WHERE vault = ?'
    for (const { subject, peer } of this.database.all<Finding>(sql, this.#vault))
      if (!holds(subject, peer)) this.clear(subject, peer)
  }

  noteAudit({ peer, atMs, checked, failed }: History['audits'][number]): void {
    this.database.run('INSERT OR REPLACE INTO audits VALUES (?, ?, ?, ?, ?)', this.#vault, peer, atMs, checked, failed)
  }

  /** Checking a codeword takes group arithmetic, so one that was found sound is afterwards known by its digest. */
  isSoundCodeword(epoch: number, peer: PeerId, digest: Uint8Array): boolean {
    const sql = 'SELECT digest FROM sound_codewords WHERE vault = ? AND epoch = ? AND peer = ?'
    const row = this.database.get<{ digest: Uint8Array }>(sql, this.#vault, epoch, peer)
    return row !== undefined && equalBytes(row.digest, digest)
  }

  noteSoundCodeword(epoch: number, peer: PeerId, digest: Uint8Array): void {
    this.database.run('INSERT OR REPLACE INTO sound_codewords VALUES (?, ?, ?, ?)', this.#vault, epoch, peer, digest)
  }

  /** Returns the function that records how the repair ended. */
  beginRepair({ subject, from, to, cause, startedMs }: Omit<RepairRecord, 'endedMs' | 'outcome' | 'failure'>) {
    const [row] = this.database.transaction(() => {
      this.database.run(
        'DELETE FROM repairs WHERE vault = ?1 AND id <= (SELECT id FROM repairs WHERE vault = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2)',
        this.#vault,
        maxKeptRepairs - 1,
      )
      const sql = "INSERT INTO repairs VALUES (NULL, ?, ?, ?, ?, ?, ?, NULL, 'running', NULL) RETURNING id"
      return this.database.all<{ id: number }>(sql, this.#vault, subject, from, to, short(cause), startedMs)
    })
    return (endedMs: number, failure?: string) => {
      const sql = 'UPDATE repairs SET endedMs = ?, outcome = ?, failure = ? WHERE id = ?'
      this.database.run(sql, endedMs, failure ? 'failed' : 'done', failure ? short(failure) : null, row?.id ?? null)
    }
  }

  /** For the start of a pass: what is still running then was cut short. */
  closeRepairs(): void {
    const sql =
      "UPDATE repairs SET outcome = 'failed', failure = 'it was interrupted' WHERE vault = ? AND outcome = 'running'"
    this.database.run(sql, this.#vault)
  }

  history(): History {
    const audits = 'SELECT peer, atMs, checked, failed FROM audits WHERE vault = ? ORDER BY atMs DESC LIMIT ?'
    const repairs = `SELECT subject, "from", "to", cause, startedMs, endedMs, outcome, failure
      FROM repairs WHERE vault = ? ORDER BY id DESC LIMIT ?`
    const all = <Row>(sql: string, limit: number) =>
      this.database.all<Row>(sql, this.#vault, limit).map((row) => ({ ...row }))
    return {
      audits: all(audits, maxReportedPeers),
      findings: this.findings()
        .slice(0, maxListedPieces)
        .map(({ stage: _, ...finding }) => finding),
      repairs: all(repairs, maxKeptRepairs),
    }
  }

  forget(): void {
    for (const table of ['findings', 'audits', 'sound_codewords', 'repairs'])
      this.database.run(`DELETE FROM ${table} WHERE vault = ?`, this.#vault)
  }
}
