import { equalBytes } from '../../../crypto/bytes.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { openClient } from '../../../owner-client/open-client.ts'
import { median, timed } from '../results.ts'

const warmUps = 12
const repeats = 9

/** Prints the median seconds of a 4 KiB put and get, on a client that is open and has its connections and its key. */
export async function run(name = ''): Promise<void> {
  await using client = await openClient()
  const vault = await client.vault(name)
  const [puts, gets]: [number[], number[]] = [[], []]
  // Placements differ, so it takes several to open a stream to each peer for each kind of call.
  for (let i = 0; i < warmUps; i++) await vault.get(await vault.put('warm', systemRandom(4096)))
  for (let i = 0; i < repeats; i++) {
    const bytes = systemRandom(4096)
    puts.push(await timed(() => vault.put('small', bytes)))
    await vault.open.log.flush()
    gets.push(
      await timed(
        async () =>
          equalBytes(await vault.get('small'), bytes) || Promise.reject(new Error('the file came back wrong')),
      ),
    )
  }
  console.log(JSON.stringify({ put: median(puts), get: median(gets) }))
}
