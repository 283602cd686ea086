import { readFileSync } from 'node:fs'

const license = readFileSync(new URL('../../node_modules/typebox/license', import.meta.url), 'utf8')

/** Has Vite replace the compiled common/typebox.ts with one that holds what it needs of the package. */
export default {
  ssr: { noExternal: true },
  build: {
    ssr: 'common/typebox.ts',
    outDir: 'dist/common',
    emptyOutDir: false,
    rollupOptions: { output: { banner: `/*!\n${license}*/` } },
  },
}
