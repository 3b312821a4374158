import { messageOf } from '../../crypto/errors.ts'
import { repeat } from '../../network/clock.ts'
import { Ledger } from '../../network/log/ledger.ts'
import { alive, route, serve } from '../../network/rpc.ts'
import type { PeerSurroundings, RunningRole } from '../../network/surroundings.ts'
import { Codewords } from './codewords.ts'
import { Combiner } from './combiner.ts'
import { openDatabase } from './database.ts'
import { incomingFolder } from './piece-file.ts'
import { PieceStore } from './piece-store.ts'
import { readRoute } from './reads.ts'
import { RelayedPieces } from './relayed-pieces.ts'
import { Space } from './space.ts'
import { Sweeper } from './sweeper.ts'
import { Uploads } from './uploads.ts'
import { Views } from './views.ts'

const measureEveryMs = 5000
const firstSweepMs = 1000
const maxSweepPauseMs = 5 * 60_000

export async function startStoragePeer(place: PeerSurroundings): Promise<RunningRole> {
  const stopping = new AbortController()
  const { signal } = stopping
  const database = openDatabase(place.disk)
  await place.disk.remove(incomingFolder)

  const space = new Space(database, place)
  const pieces = new PieceStore(database, space, place, () => ledger)
  const ledger: Ledger = new Ledger(database, {
    keepsHistory: false,
    needsSecrets: false,
    onEntry: (outcome) => pieces.follow(outcome),
  })
  const views = new Views(ledger, place, signal)
  const uploads = new Uploads(pieces, views, place)
  const relayed = new RelayedPieces(pieces, views, place)
  const combiner = new Combiner(pieces, views, place)
  const codewords = new Codewords(database, views, place)
  const sweeper = new Sweeper({ pieces, codewords, views }, place, signal)

  const stopServing = await serve(place, [
    uploads.route(),
    readRoute(pieces, views, place),
    combiner.route(),
    ...relayed.routes(),
    ...codewords.routes(),
    sweeper.route(),
    route(alive, () => ({})),
  ])
  await space.measure()

  const complain = (error: unknown) => place.journal.warn('storage upkeep failed', { reason: messageOf(error) })
  let sweeps = 0
  const sweepPauseMs = () => (sweeps++ === 0 ? firstSweepMs : Math.min(maxSweepPauseMs, place.timings().auditEveryMs))
  const upkeep = [
    repeat(
      place.clock,
      () => measureEveryMs,
      signal,
      () => space.measure(),
      complain,
    ),
    repeat(place.clock, sweepPauseMs, signal, () => sweeper.sweepAll(), complain),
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
