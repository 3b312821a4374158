import { equalBytes } from '../../crypto/bytes.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import type { Database } from '../../platform/database.ts'
import { SummedTable } from '../../platform/summed-table.ts'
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
  /** When it was found. */
  atMs: number
}

type Of<Row> = Row & { vault: VaultId }

const short = (text: string) => text.replace(/\s+/g, ' ').slice(0, maxReasonChars)

/** What one verifier has found and done in one vault. */
export class Records {
  readonly database: Database
  readonly #vault: VaultId
  readonly #findings: SummedTable<Of<KeptFinding>>
  readonly #audits: SummedTable<Of<History['audits'][number]>>
  readonly #repairs: SummedTable<Of<RepairRecord & { id: number }>>

  constructor(database: Database, vault: VaultId) {
    this.database = database
    this.#vault = vault
    this.#findings = new SummedTable(database, 'findings', [
      'vault',
      'subject',
      'peer',
      'flaw',
      'reason',
      'stage',
      'atMs',
    ])
    this.#audits = new SummedTable(database, 'audits', ['vault', 'peer', 'atMs', 'checked', 'failed'])
    const repair = ['subject', 'from', 'to', 'cause', 'startedMs', 'endedMs', 'outcome', 'failure'] as const
    this.#repairs = new SummedTable(database, 'repairs', ['id', 'vault', ...repair])
  }

  /** Those that wait for repair. */
  findings(): KeptFinding[] {
    return this.#findings.where("vault = ? AND stage != 'mended'", [this.#vault]).map(({ vault: _, ...one }) => one)
  }

  #finding(subject: Subject, peer: PeerId): Of<KeptFinding> | undefined {
    return this.#findings.where('vault = ? AND subject = ? AND peer = ?', [this.#vault, subject, peer])[0]
  }

  /** A holder's own word never replaces a finding that it answered wrongly. */
  find({ subject, peer, flaw, reason }: Finding, nowMs: number): void {
    const before = this.#finding(subject, peer)
    const stage = before?.stage === 'mended' ? 'relapsed' : (before?.stage ?? 'found')
    const what = before?.flaw === 'wrong' && before.stage !== 'mended' ? before : { flaw, reason: short(reason) }
    this.#findings.put({ ...what, vault: this.#vault, subject, peer, stage, atMs: Math.floor(nowMs) })
  }

  markMended(subject: Subject, peer: PeerId): void {
    const finding = this.#finding(subject, peer)
    if (finding) this.#findings.put({ ...finding, stage: 'mended' })
  }

  clear(subject: Subject, peer: PeerId): void {
    this.database.run('DELETE FROM findings WHERE vault = ? AND subject = ? AND peer = ?', this.#vault, subject, peer)
  }

  clearAll(findings: readonly Finding[]): void {
    this.database.transaction(() => {
      for (const { subject, peer } of findings) this.clear(subject, peer)
    })
  }

  /** Drops the findings about what the log no longer gives to that peer. */
  keepOnly(holds: (subject: Subject, peer: PeerId) => boolean): void {
    for (const { subject, peer } of this.#findings.where('vault = ?', [this.#vault]))
      if (!holds(subject, peer)) this.clear(subject, peer)
  }

  noteAudit(audit: History['audits'][number]): void {
    this.#audits.put({ ...audit, vault: this.#vault })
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
    const row = this.database.transaction(() => {
      this.database.run(
        'DELETE FROM repairs WHERE vault = ?1 AND id <= (SELECT id FROM repairs WHERE vault = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2)',
        this.#vault,
        maxKeptRepairs - 1,
      )
      const id = (this.#repairs.where('true', [], 'ORDER BY id DESC LIMIT 1')[0]?.id ?? 0) + 1
      const begun = { id, vault: this.#vault, subject, from, to, cause: short(cause), startedMs }
      this.#repairs.put({ ...begun, endedMs: null, outcome: 'running', failure: null })
      return begun
    })
    return (endedMs: number, failure?: string) =>
      this.#repairs.put({
        ...row,
        endedMs,
        outcome: failure ? 'failed' : 'done',
        failure: failure ? short(failure) : null,
      })
  }

  /** For the start of a pass: what is still running then was cut short. */
  closeRepairs(): void {
    for (const row of this.#repairs.where("vault = ? AND outcome = 'running'", [this.#vault]))
      this.#repairs.put({ ...row, outcome: 'failed', failure: 'it was interrupted' })
  }

  history(): History {
    const audits = this.#audits.where('vault = ?', [this.#vault, maxReportedPeers], 'ORDER BY atMs DESC LIMIT ?')
    const repairs = this.#repairs.where('vault = ?', [this.#vault, maxKeptRepairs], 'ORDER BY id DESC LIMIT ?')
    return {
      audits: audits.map(({ vault: _, ...audit }) => audit),
      findings: this.findings()
        .slice(0, maxListedPieces)
        .map(({ stage: _, ...finding }) => finding),
      repairs: repairs.map(({ vault: _, id: __, ...repair }) => repair),
    }
  }

  forget(): void {
    for (const table of ['findings', 'audits', 'sound_codewords', 'repairs'])
      this.database.run(`DELETE FROM ${table} WHERE vault = ?`, this.#vault)
  }
}
