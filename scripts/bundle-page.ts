import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { packagesIn } from './notices.ts'

/** A comment that carries a bundled package's licence, as the licence asks. */
function notice(root: string, name: string): string {
  return `/*! ${name}\n${readFileSync(join(root, 'node_modules', name, 'LICENSE'), 'utf8').replaceAll('*/', '* /')}*/`
}

/**
 * Bundles the web console's script, style, font and icon as text in page.generated.ts, for the gateway to inline.
 * Returns the folders of the packages in it.
 */
export async function bundlePage(root: string): Promise<string[]> {
  const source = join(root, 'gateways/console/page')
  const { outputFiles, metafile } = await build({
    absWorkingDir: source,
    entryPoints: { script: 'main.tsx', style: 'styles/index.css' },
    outdir: '.',
    write: false,
    metafile: true,
    bundle: true,
    minify: true,
    format: 'esm',
    target: ['chrome120', 'firefox121', 'safari17.5'],
    loader: { '.woff2': 'dataurl' },
    banner: { js: notice(root, 'preact'), css: notice(root, '@fontsource-variable/inter') },
    logLevel: 'warning',
  })
  // HTML turns each CRLF into LF, which would change the hash that lets the text run.
  const output = (ending: string) => outputFiles.find(({ path }) => path.endsWith(ending))?.text.replaceAll('\r', '')
  const icon = `data:image/svg+xml;base64,${readFileSync(join(source, 'icon.svg'), 'base64')}`
  const bundle = JSON.stringify({ script: output('.js'), style: output('.css'), icon })
  const text = `// Bundled from page/.\nexport default ${bundle}\n`
  const target = `${source}.generated.ts`
  if (!existsSync(target) || readFileSync(target, 'utf8') !== text) {
    const draft = `${source}.${process.pid}.generated.ts`
    writeFileSync(draft, text)
    renameSync(draft, target)
  }
  return packagesIn(metafile, source)
}
