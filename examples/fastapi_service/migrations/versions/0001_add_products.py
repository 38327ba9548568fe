"""Add products"""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "asyncdb_example_products",
        sa.Column("id", sa.Integer, sa.Identity(), primary_key=True),
        sa.Column("sku", sa.String(40), nullable=False),
        sa.Column("name", sa.String(200), nullable=False),
        sa.Column("cents", sa.Integer, nullable=False),
        sa.UniqueConstraint("sku", name="asyncdb_example_products_sku_key"),
    )


def downgrade() -> None:
    op.drop_table("asyncdb_example_products")
