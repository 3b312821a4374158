import assert from 'node:assert/strict'
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { join, relative } from 'node:path'
import { after, test } from 'node:test'
import { bundleSimulator } from '../../scripts/bundle-simulator.ts'
import { Dice } from '../../simulations/experiments/dice.ts'
import { drawScenario } from '../../simulations/faults/scenario.ts'
import { honest, plantedBugs } from '../simulations/faults/planted-bugs.ts'

const root = join(import.meta.dirname, '../..')
// Inside the project, where a bundle finds the packages that it imports.
const cache = join(root, 'node_modules/.cache')
mkdirSync(cache, { recursive: true })
const folder = mkdtempSync(join(cache, 'planted-'))
after(() => rmSync(folder, { recursive: true }))

const maxSeeds = 150

/** The simulator, with production code whose text was changed on its way into the bundle. */
async function simulatorWith(name, edits) {
  const left = new Set(edits)
  const plant = ({ path }) => {
    let contents = readFileSync(path, 'utf8')
    for (const edit of edits.filter(([file]) => file === relative(root, path))) {
      const changed = contents.replace(edit[1], edit[2])
      if (changed !== contents) left.delete(edit)
      contents = changed
    }
    return { contents, loader: 'ts' }
  }
  const outfile = join(folder, `${name.replace(/\W+/g, '-')}.mjs`)
  await bundleSimulator(outfile, false, [{ name: 'plant', setup: ({ onLoad }) => onLoad({ filter: /\.ts$/ }, plant) }])
  assert.deepEqual([...left], [], 'the code that this bug changes has moved')
  return import(outfile)
}

for (const { name, edits, checks, firstSeed = 1, suits = honest } of plantedBugs) {
  test(`the simulator catches ${name}`, async (t) => {
    const { runSeed } = await simulatorWith(name, edits)
    for (let seed = firstSeed, ran = 0; ran < maxSeeds; seed++) {
      if (!suits(drawScenario(new Dice(String(seed), 'faults', 'scenario')))) continue
      ran++
      const { violation } = await runSeed(String(seed))
      if (checks.includes(violation?.check)) return t.diagnostic(`${violation.check}, at try ${ran} (seed ${seed})`)
    }
    assert.fail(`none of ${maxSeeds} seeds failed with: ${checks.join(' or ')}`)
  })
}

test('a seed passes with the real curve and signatures too', async () => {
  const { runSeed } = await import('../../dist/faults/real.js')
  const { violation, counts } = await runSeed('1')
  assert.equal(violation, undefined)
  assert.ok(counts['keys.share'] > 0)
})
