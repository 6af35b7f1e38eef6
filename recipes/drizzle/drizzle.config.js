import { defineConfig } from "drizzle-kit";

// An empty URL connects by libpq's variables.
export default defineConfig({
  dialect: "postgresql",
  schema: "./schema.js",
  dbCredentials: { url: "postgresql://" },
});
