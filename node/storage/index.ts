import { messageOf, UnavailableError } from '../../crypto/errors.ts'
import { drainEveryMs } from '../../network/drain.ts'
import { alive, type Route, route, serve } from '../../network/rpc.ts'
import type { PeerSurroundings, RunningRole } from '../../network/surroundings.ts'
import { repeat } from '../../platform/clock.ts'
import { isDiskFull, Reserve } from '../../platform/reserve.ts'
import { Ledger, scrubDaily } from '../../protocol/log/ledger.ts'
import { challengeRoute } from './challenges.ts'
import { CodewordFiles } from './codeword-files.ts'
import { Codewords } from './codewords.ts'
import { Combiner } from './combiner.ts'
import { openDatabase } from './database.ts'
import { Drain } from './drain.ts'
import { Inventory } from './inventory.ts'
import { mendRoute } from './mender.ts'
import { incomingFolder } from './piece-file.ts'
import { PieceRows } from './piece-rows.ts'
import { PieceStore } from './piece-store.ts'
import { readRoute } from './reads.ts'
import { RelayedPieces } from './relayed-pieces.ts'
import { Reports } from './reports.ts'
import { Scrubber } from './scrubber.ts'
import { Space } from './space.ts'
import { stockRoute } from './stock.ts'
import { Sweeper } from './sweeper.ts'
import { Tags } from './tags.ts'
import { Uploads } from './uploads.ts'
import { Views } from './views.ts'

const measureEveryMs = 5000
const firstSweepMs = 1000
const maxSweepPauseMs = 5 * 60_000

export async function startStoragePeer(place: PeerSurroundings): Promise<RunningRole> {
  const stopping = new AbortController()
  const { signal } = stopping
  const database = await openDatabase(place)
  await place.disk.remove(incomingFolder)

  const reserve = new Reserve(database, place, 'storage')
  await reserve.measure()

  const rows = new PieceRows(database)
  const space = new Space(rows, place)
  const pieces = new PieceStore(rows, space, place, () => ledger)
  const ledger: Ledger = new Ledger(database, {
    keepsHistory: false,
    needsSecrets: false,
    onEntry: (outcome) => pieces.follow(outcome),
    onReplace({ vault, swap }) {
      swap()
      pieces.reviewFates(vault)
      pieces.onUnknown(vault)
      inventory.doubt(vault)
    },
    onRot: (vault) => place.journal.warn("a row of a vault's log is damaged: the log is read again", { vault }),
  })
  const complain = (error: unknown) => place.journal.warn('storage upkeep failed', { reason: messageOf(error) })
  const scrubbing = scrubDaily(ledger, place.clock, signal, complain)
  const views = new Views(ledger, place, signal)
  const uploads = new Uploads(pieces, views, place)
  const relayed = new RelayedPieces(pieces, views, place)
  const combiner = new Combiner(pieces, views, place)
  const codewordFiles = new CodewordFiles(place)
  await codewordFiles.takeFrom(database, ledger).catch((error: unknown) => {
    database.close()
    if (!isDiskFull(error)) throw error
    throw new UnavailableError('the disk is too full to move the codewords out of storage.db. Make room on it.')
  })
  const codewords = new Codewords(codewordFiles, views, place)
  const tags = new Tags(database, pieces, views, place)
  const inventory = new Inventory(rows, pieces, views, place)
  await inventory.findVaults()
  pieces.onUnknown = (vault) => inventory.doubt(vault)
  const reports = new Reports({ pieces, codewords, inventory, views, space }, place, signal)
  pieces.onDamage = (vault) => void reports.askForHelp(vault)
  const sweeper = new Sweeper({ pieces, codewords, inventory, views, reports }, place, signal)
  const scrubber = new Scrubber(database, pieces, place, signal)
  const drain = new Drain({ pieces, inventory, views, space, sweeper }, place)
  await drain.follow()

  // A request's body is gone once it has been used, so only a request without one is tried again.
  const backed = (one: Route): Route => ({
    ...one,
    run: (request, asked) =>
      (asked.body.length > 0 ? one.run(request, asked) : reserve.backing(() => one.run(request, asked))).catch(
        (error: unknown) => Promise.reject(isDiskFull(error) ? space.diskFull() : error),
      ),
  })
  const routes = [
    uploads.route(),
    readRoute(pieces, views, place),
    combiner.route(),
    ...relayed.routes(),
    ...codewords.routes(),
    sweeper.route(),
    challengeRoute(pieces, tags, views, place),
    mendRoute(pieces, views, combiner.pace, place),
    ...reports.routes(),
    ...views.routes(),
    stockRoute(pieces, inventory, views),
    ...tags.routes(),
    route(alive, () => ({})),
  ]
  await space.measure()
  const stopServing = await serve(place, routes.map(backed))

  let sweeps = 0
  const sweepPauseMs = () => (sweeps++ === 0 ? firstSweepMs : Math.min(maxSweepPauseMs, place.timings().auditEveryMs))
  const every = (pauseMs: () => number, task: () => Promise<void>) =>
    repeat(place.clock, pauseMs, signal, task, complain)
  const upkeep = [
    scrubbing,
    every(
      () => measureEveryMs,
      () => reserve.measure().then(() => space.measure()),
    ),
    every(sweepPauseMs, () => sweeper.sweepAll()),
    every(
      () => scrubber.pauseMs(),
      () => scrubber.pass(),
    ),
    every(
      () => drainEveryMs,
      () => drain.step(),
    ),
  ]
  return {
    async stop() {
      stopping.abort()
      await Promise.all([stopServing(), ...upkeep])
      await Promise.all([uploads.stop(), relayed.stop()])
      database.close()
    },
  }
}
