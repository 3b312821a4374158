import { createReadStream, createWriteStream } from 'node:fs'
import { buffer } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { DamagedError } from '../../../crypto/errors.ts'
import { sha256Of } from '../../../crypto/hash.ts'
import { seededRandom } from '../../../crypto/random.ts'
import type { Credentials } from '../../../gateways/s3/sigv4.ts'
import { Budget } from '../../../platform/turns.ts'
import { startServer, strewCommand } from '../processes.ts'
import { medianOf, rate, result, timed } from '../results.ts'
import { type Case, Rig } from '../rig.ts'
import { s3 } from '../s3-client.ts'

const smallObjects = 2000
const smallBytes = 4096
const inParallel = 32

export const gateway: Case = async function* ({ sizeBytes, runs }) {
  await using rig = await Rig.start()
  const sample = await rig.sample(sizeBytes)
  const key: Credentials = JSON.parse((await rig.strew(['gateway', 'key', 'create', '--json'])).stdout)
  const command = strewCommand('gateway', '--listen', '127.0.0.1:0')
  using server = await startServer(command, /(?<=S3 endpoint: )\S+/, { env: { STREW_HOME: rig.home } })
  const eachSmall = (task: (index: number, bytes: Uint8Array) => Promise<void>) => {
    const budget = new Budget(inParallel)
    return Promise.all(
      Array.from({ length: smallObjects }, (_, i) => budget.run(1, () => task(i, seededRandom(i)(smallBytes)))),
    )
  }

  const rounds: Record<'put' | 'get' | 'commandPut' | 'commandGet' | 'small', number>[] = []
  for (let round = 0; round < runs; round++) {
    await using direct = await rig.vault()
    const commandPut = (await rig.strew(['put', sample.path, `${direct.name}:a`])).seconds
    const commandGet = (await rig.get(`${direct.name}:a`, sample)).seconds

    await using bucket = await rig.vault()
    const at = (name: string | number) => new URL(`/${bucket.name}/${name}`, server.address)
    const data = createReadStream(sample.path, { highWaterMark: 2 ** 20 })
    const put = await timed(async () => buffer(await s3(at('a'), key, { bytes: sizeBytes, data })))
    const get = await timed(async () =>
      pipeline(await s3(at('a'), key), createWriteStream(rig.path('object'), { highWaterMark: 2 ** 20 })),
    )
    if ((await sha256Of(createReadStream(rig.path('object')))) !== sample.sha256)
      throw new DamagedError('the object came back wrong')
    const small = await timed(() =>
      eachSmall(async (i, bytes) => void (await buffer(await s3(at(i), key, { bytes: smallBytes, data: bytes })))),
    )
    await eachSmall(async (i, bytes) => {
      if (!(await buffer(await s3(at(i), key))).equals(bytes)) throw new DamagedError('a small object came back wrong')
    })
    rounds.push({ put, get, commandPut, commandGet, small })
  }
  for (const [verb, own, direct] of [
    ['PUT', 'put', 'commandPut'],
    ['GET', 'get', 'commandGet'],
  ] as const) {
    const baseline = rate(`strew ${own}`, sizeBytes, medianOf(rounds, direct))
    yield result(rate(`${verb} through the gateway`, sizeBytes, medianOf(rounds, own)), {
      baseline,
      target: { atLeast: 0.7 },
    })
  }
  yield result({
    name: `PUTs of 4 KiB, ${inParallel} in parallel`,
    value: smallObjects / medianOf(rounds, 'small'),
    unit: 'a second',
  })
}
